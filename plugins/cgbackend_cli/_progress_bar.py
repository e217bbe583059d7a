"""tqdm, configured so that it leaves no state behind in the user's process."""

import threading

from tqdm import tqdm


class IsolatedProgressBar(tqdm):
    """Has no monitor thread, and no multiprocessing lock, which would fix the start method."""

    monitor_interval = 0


IsolatedProgressBar.set_lock(threading.RLock())
