"""Looking at an image: info, report, fsck and extract."""
