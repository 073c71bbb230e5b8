"""`AsyncClient` repeats the methods of `Client`, for editors to show. The two must not drift apart."""

import inspect

import volstream


def described(client):
    methods = inspect.getmembers(client, inspect.isfunction)
    return {
        name: (inspect.signature(method).parameters, inspect.getdoc(method))
        for name, method in methods
        if not name.startswith("_")
    }


def test_both_clients_have_the_same_methods_arguments_and_docstrings():
    assert described(volstream.AsyncClient) == described(volstream.Client)
