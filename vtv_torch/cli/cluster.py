"""Where a graph runs: on threads, on local processes, or on a running cluster."""

import contextlib
import logging
import os
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import dask
import dask.threaded
import torch

# Computes these keys of a graph, and passes each result on as it comes.
Runner = Callable[[Any, Sequence[Any], Callable[[Any], None]], None]

_PATIENCE = 10  # seconds that a scheduler has to answer
_LOOPBACK = "127.0.0.1"
_VARIABLES = "distributed.nanny.pre-spawn-environ"
# The most that glibc would choose by itself. Dask has each array mapped anew, which is far slower.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 1 << 26, "MALLOC_MMAP_THRESHOLD_": 1 << 25}


def _on_threads(graph: Any, keys: Sequence[Any], finished: Callable[[Any], None]) -> None:
    wanted = {*keys}

    def after(key: Any, result: Any, *_: Any) -> None:
        if key in wanted:
            finished(result)

    with ThreadPoolExecutor(torch.get_num_threads(), "vtv") as pool:
        needed = graph.cull(wanted)
        dask.threaded.get(needed, [*keys], pool=pool, callbacks=[(None, None, None, after, None)])


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Dask would print each failure at length, before the command's one line."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


def _connected(address: str) -> Any:
    """Dask's configuration names the certificates, as it does for the scheduler and the workers."""
    from distributed import Client, Security

    if address.startswith("tls://") and not Security().get_tls_config_for_role("client")["cert"]:
        raise OSError(
            f"the scheduler at {address} needs certificates: set distributed.comm.tls.ca-file,"
            " client.cert and client.key in Dask's configuration"
        )
    try:
        return Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        cause = error.__cause__ or error
        raise OSError(
            f"the scheduler at {address} does not answer, or refuses the connection: {cause}"
        ) from None


def _client(args: Namespace, stack: contextlib.ExitStack) -> Any:
    from distributed import Client

    stack.enter_context(_quiet())
    if args.scheduler is not None:
        return _connected(args.scheduler)
    cluster = stack.enter_context(local_cluster(args.workers, args.dashboard))
    return Client(cluster, set_as_default=False)


@contextlib.contextmanager
def local_cluster(workers: int, dashboard: int | None = None) -> Iterator[Any]:
    from distributed import LocalCluster

    variables = dask.config.get(_VARIABLES) | _ALLOCATOR
    with contextlib.ExitStack() as stack:
        # Dask would leave its workers' variables in this process.
        stack.callback(
            _restore, {name: os.environ.get(name) for name in (*variables, "PYTHONHASHSEED")}
        )
        stack.enter_context(dask.config.set({_VARIABLES: variables}))
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host=_LOOPBACK,
            security=True,  # certificates for this run, or any user of the machine could run code
            memory_limit=None,
            silence_logs=logging.CRITICAL + 1,
            dashboard_address=f"{_LOOPBACK}:{dashboard or 0}",
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard": dashboard is not None},
        )
        yield stack.enter_context(cluster)


def _restore(variables: dict[str, str | None]) -> None:
    for name, value in variables.items():
        os.environ.pop(name, None)
        os.environ.update({} if value is None else {name: value})


@contextlib.contextmanager
def runner(args: Namespace) -> Iterator[Runner]:
    if args.workers is None and args.scheduler is None:
        yield _on_threads
        return
    from distributed import KilledWorker, as_completed

    with contextlib.ExitStack() as stack:
        client = stack.enter_context(contextlib.closing(_client(args, stack)))

        def run(graph: Any, keys: Sequence[Any], finished: Callable[[Any], None]) -> None:
            futures = client.get(dict(graph.cull({*keys})), [*keys], sync=False)
            try:
                for future in as_completed(futures, loop=client.loop):
                    finished(future.result())
            except KilledWorker:
                raise OSError(
                    "workers keep dying on one block, perhaps for lack of memory"
                ) from None
            except CancelledError:
                raise OSError("the scheduler has gone away") from None
            finally:
                with contextlib.suppress(Exception):
                    client.cancel(futures)

        yield run
