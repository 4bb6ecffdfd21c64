"""The models of a table of direct estimates: the textbook one, and the automatic one."""
