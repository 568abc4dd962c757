"""Who talks to whom, with which mixing weights, and what fails."""
