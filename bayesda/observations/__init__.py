"""Reading observation files, and preparing what they hold for a grid."""
