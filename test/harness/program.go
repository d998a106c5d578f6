package harness

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// Main is a program's main function. A signal cancels run's context and does
// not end the process, so run always gets to clean up.
func Main(run func(context.Context) error) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // as in "program | head"
	err := run(ctx)
	interrupted := ctx.Err() != nil
	stop()
	if err == nil {
		return
	}
	fmt.Fprintf(os.Stderr, "\n%s: %v\n", filepath.Base(os.Args[0]), err)
	if interrupted {
		os.Exit(130)
	}
	os.Exit(1)
}

// Run starts a plugin, calls use, and closes the plugin whatever happens.
func Run(ctx context.Context, config Config, use func(*Plugin) error) (err error) {
	p, err := Start(ctx, config)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, p.Close()) }()

	// A file call in a stuck mount does not notice a cancelled context.
	const patience = 15 * time.Second
	returned := make(chan struct{})
	defer close(returned)
	defer context.AfterFunc(ctx, func() {
		select {
		case <-returned:
		case <-time.After(patience):
			p.Abort()
		}
	})()

	switch err := use(p); {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	default:
		return fmt.Errorf("%w\n\nThe plugin's log ends:\n%s", err, p.LogTail())
	}
}

// Workers is how many calls Each makes at once.
const Workers = 4

// Each calls do for 0 to n-1, until one fails or ctx ends.
func Each(ctx context.Context, n int, do func(i int) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var next atomic.Int64
	var workers sync.WaitGroup
	for range Workers {
		workers.Go(func() {
			for ctx.Err() == nil {
				i := int(next.Add(1) - 1)
				if i >= n {
					return
				}
				if err := do(i); err != nil {
					cancel(err)
				}
			}
		})
	}
	workers.Wait()
	return context.Cause(ctx)
}
