"""What people see: figures, tables and progress."""
