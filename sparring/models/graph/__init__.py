"""An outcome modelled through the internals that cause it."""
