from ovsmc.filter._checkpoint import read as read
