"""One module for each kind of file. Its `fill` yields the changes that put values in the place of placeholders."""
