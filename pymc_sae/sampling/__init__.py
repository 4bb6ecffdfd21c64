"""Three samplers under one contract: data in, draws out."""
