"""What experimenters ask after the table, each answered from the joint draws."""
