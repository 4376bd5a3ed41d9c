"""What `validate` compares with."""
