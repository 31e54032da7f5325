import math

import numpy as np
import pytest
import torch
from charted_cases import CASES, part_of

import neuralfe as nfe
from neuralfe.catalog import example2

