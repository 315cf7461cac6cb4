"""The machine that we run on: its mount table, and files that appear whole or not at all."""
