"""Reads and writes users' tables, and takes a bag for one."""
