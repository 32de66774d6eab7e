"""Taking a learner's circuits to a device, and their counts back.

`_driver` goes through the rounds, and keeps the file. `run` has the circuits go out as a Qiskit
backend's `_jobs`, and `jaxqse learn` as files in a `_folder`. Both take them from
`_programs`, with the tests of `_calibration` among them. `_cost` counts them before any is sent.
"""
