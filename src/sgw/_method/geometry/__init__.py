"""The shape of one data set, and the recovery of a cell coupling from a landmark one. Arrays only."""
