"""The stages of `solve`. Data pass each once: prepare, choose, examine, run, judge."""
