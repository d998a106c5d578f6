// Package signals says which signals stop cowpool's programs in good order.
package signals

import (
	"os"
	"os/signal"
	"syscall"
)

// Stop returns the signals to catch. A closed terminal counts, except under nohup.
func Stop() []os.Signal {
	stop := []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) {
		stop = append(stop, syscall.SIGHUP)
	}
	return stop
}
