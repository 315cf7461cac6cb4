"""Testing tncfs itself against an oracle."""
