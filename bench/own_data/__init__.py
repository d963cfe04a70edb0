"""From a user's files to a result that they can judge: what ``solve`` and ``init`` do."""
