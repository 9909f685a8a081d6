"""A quantiser that is trained with the table and the decoder."""
