"""The block sampler of Follestad and Rue (2003)."""
