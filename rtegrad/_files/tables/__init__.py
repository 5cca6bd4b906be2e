"""Tables in text files and workbooks: what their headers say, and the arrays that they hold."""
