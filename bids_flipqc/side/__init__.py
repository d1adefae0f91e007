"""Which side of one brain is really left, from the asymmetries that most people share."""
