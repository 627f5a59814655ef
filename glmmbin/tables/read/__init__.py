"""Reading a file as a frame: delimited text, workbooks, and statistical packages' files."""
