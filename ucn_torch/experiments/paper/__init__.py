"""The paper's figures and claims, behind `ucn-reproduce`. Not public."""
