"""Python's sitecustomize under Wine: it mends what Wine 8 does unlike Windows, and nothing that Windows does."""

import _winapi
import functools
import math
import os
import time

ERROR_DIRECTORY = 267


def refusing_files(list_folder):
    @functools.wraps(list_folder)
    def checked(path="."):
        if os.path.isfile(path):  # noqa: PTH113
            raise NotADirectoryError(0, "Not a folder", os.fspath(path), ERROR_DIRECTORY)
        return list_folder(path)

    return checked


def coarse_time(clock=time.time):
    """Windows' clock ticks 64 times a second, and dask measures that on import."""
    return math.floor(clock() * 64) / 64


os.listdir = refusing_files(os.listdir)
os.scandir = refusing_files(os.scandir)
time.time = coarse_time
del _winapi.CopyFile2  # Wine lacks it, and shutil can do without.
