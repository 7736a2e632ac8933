"""The entry point of a worker's process. See `worker.py`."""

from workbench.imports import without_collecting

if __name__ == "__main__":  # and not in a process that a method's own pool starts
    with without_collecting():
        from workbench.study.running.worker import main
    main()
