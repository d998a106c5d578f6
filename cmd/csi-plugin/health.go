package main

import (
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/cowpool/cowpool/pkg/driver"
)

// health answers Kubernetes' probes.
type health struct {
	driver atomic.Pointer[driver.Driver] // nil while starting and stopping
}

func (h *health) handler() http.Handler {
	mux := http.NewServeMux()
	// Liveness ignores the pools: a restart would end every mount, also those that can still be read.
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		d := h.driver.Load()
		if d == nil {
			http.Error(w, "starting or stopping", http.StatusServiceUnavailable)
		} else if err := d.Health(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		} else {
			fmt.Fprintln(w, "ok")
		}
	})
	return mux
}
