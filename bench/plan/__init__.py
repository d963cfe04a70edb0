"""From a request and its suite to jobs, each with the key under which it is stored."""
