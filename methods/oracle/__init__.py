"""``oracle``: the Bayes estimate under the true prior and noise, as a yardstick."""
