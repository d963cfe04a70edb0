"""Reading columns of numbers from text files, workbooks and array files."""
