"""File trees in and out: directories, tar archives and device tables. Knows nothing of images."""

from .dir_writer import write_directory
from .entry import Content, Entry, Node
from .names import show
from .source import read_tree
from .tar_writer import write_tar

__all__ = ["Content", "Entry", "Node", "read_tree", "show", "write_directory", "write_tar"]
