"""JFFS2: a log of nodes, of which the highest versions count."""
