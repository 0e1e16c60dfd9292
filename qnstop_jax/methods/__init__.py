"""The method protocol, and one file or folder for each method."""
