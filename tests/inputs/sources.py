from jaxqse.inputs._arrays import labelled_state


def as_state(name, value, column=None):
    """The state that a source stands for, without its labels."""
    return labelled_state(name, value, column)[0]
