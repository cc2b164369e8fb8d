"""Large answers, kept on the node in slices. Nothing here is imported unless `disk` is set."""
