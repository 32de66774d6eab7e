OPENQASM 2.0;
include "qelib1.inc";
qreg q[1];
ry(0.7) q[0];
sx q[0];
