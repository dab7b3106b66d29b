"""The safe SDP bound of one weighted instance: cuts, ADMM and the proof."""
