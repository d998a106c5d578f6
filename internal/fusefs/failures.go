package fusefs

import (
	"log/slog"
	"sync"
	"time"
)

const (
	failuresPerPeriod = 20
	failurePeriod     = 10 * time.Second
)

// failureLog keeps a program that retries a failing call from flooding the log.
type failureLog struct {
	log *slog.Logger

	mu    sync.Mutex
	start time.Time // of this period
	count int       // in this period
}

func (f *failureLog) report(message string, args ...any) {
	f.mu.Lock()
	if now := time.Now(); now.Sub(f.start) >= failurePeriod {
		f.start, f.count = now, 0
	}
	f.count++
	count := f.count
	f.mu.Unlock()

	switch {
	case count <= failuresPerPeriod:
		f.log.Error(message, args...)
	case count == failuresPerPeriod+1:
		f.log.Error("too many failures; leaving out the rest for a while", "period", failurePeriod)
	}
}
