"""This package reads nodes and jobs from Slurm, by its commands or its REST API, and drains or comments on nodes."""
