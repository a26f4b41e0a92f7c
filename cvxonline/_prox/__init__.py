"""The nonsmooth part h: its closed forms, and a program for the rest."""
