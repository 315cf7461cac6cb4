"""All that knows XML: the scanner, SRML rules, XSAQCT archives and the block coder."""
