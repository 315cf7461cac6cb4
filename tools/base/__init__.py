"""What every command needs: its error, its text and its progress bars."""
