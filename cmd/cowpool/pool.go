package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cowpool/cowpool/internal/admin"
	"github.com/cowpool/cowpool/internal/pools"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// poolFlags say which pool a command works on.
type poolFlags struct {
	devices  []string
	stateDir string
}

func (f *poolFlags) register(root *cobra.Command) {
	flags := root.PersistentFlags()
	// An array, not a slice: a path may hold commas.
	flags.StringArrayVar(&f.devices, "device", nil, "block device or image file of a pool not in use; repeat for each member")
	flags.StringVar(&f.stateDir, "state-dir", admin.DefaultStateDir, "state directory of the running plugin, used without --device")
}

var errNoDevice = errors.New("name the pool with --device PATH, once for each member")

// open opens the pool on the listed devices. closeAll commits and releases them.
func (f *poolFlags) open(readOnly bool) (pool *fscore.Pool, closeAll func() error, err error) {
	if len(f.devices) == 0 {
		return nil, nil, errNoDevice
	}
	opened, err := pools.Open(f.devices, fscore.Options{ReadOnly: readOnly})
	if err != nil {
		return nil, nil, err
	}
	return opened.Pool, opened.Close, nil
}

// noArgs catches a device that is given as mkfs.btrfs takes it.
func noArgs(_ *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("unexpected argument %q; %w", args[0], errNoDevice)
	}
	return nil
}
