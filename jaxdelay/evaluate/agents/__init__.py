"""Like agents on mutual links with one delay. They move in the modes of L, so one decomposition answers for them."""
