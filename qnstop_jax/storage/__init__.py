"""The file format, its migrations, and what makes two runs the same one."""
