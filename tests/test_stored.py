"""What torch has saved of ours opens in a new process that has only imported the package."""

import subprocess
import sys

import pytest
import torch

import hybrid_ssm as hs

LEVEL = hs.LinearGaussian(F=1, Q=0.1, H=1, R=1, m0=0, P0=1)
Y = torch.ones(1, 3, 1, dtype=torch.float64)


class Smooth(torch.nn.Module):
    def forward(self, y):
        return hs.kalman_smoother(LEVEL, y)


def printed(imports, statements, folder):
    program = f"import {imports}\n{statements}"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize("imports", ["hybrid_ssm, torch", "torch, hybrid_ssm"])
def test_a_cells_state(imports, tmp_path):
    switching = hs.Switching(LEVEL, [[0.9, 0.1], [0.1, 0.9]], [0.5, 0.5])
    states = hs.nn.KalmanCell(LEVEL)(Y)[1], hs.nn.IMMCell(switching)(Y)[1]
    torch.save(states, tmp_path / "states.pt")
    statements = "for s in torch.load('states.pt'): print(type(s).__name__, s.mean.sum().item())"
    expected = [word for s in states for word in (type(s).__name__, str(s.mean.sum().item()))]
    assert printed(imports, statements, tmp_path) == expected


def test_an_exported_program(tmp_path):
    torch.export.save(torch.export.export(Smooth(), (Y,)), tmp_path / "smooth.pt2")
    statements = "y = torch.ones(1, 3, 1).double()\n"
    statements += "print(torch.export.load('smooth.pt2').module()(y).means.sum().item())"
    assert printed("hybrid_ssm, torch", statements, tmp_path) == [
        str(Smooth()(Y).means.sum().item())
    ]
