package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cowpool/cowpool/internal/admin"
	"github.com/cowpool/cowpool/internal/pools"
	"github.com/cowpool/cowpool/pkg/fscore"
)

func newMkfsCommand(pool *poolFlags) *cobra.Command {
	var opts fscore.FormatOptions
	var force bool
	cmd := &cobra.Command{
		Use:   "mkfs --device PATH...",
		Short: "Make an empty pool",
		Long: `Make an empty pool on one or more blank devices.

The plugin formats blank devices by itself; use this to choose profiles or to reuse a disk.`,
		Example: `  truncate -s 10G pool.img && cowpool mkfs --device pool.img
  cowpool mkfs --device /dev/sdb --data dup --force`,
		Args: noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if len(pool.devices) == 0 {
				return errNoDevice
			}
			if err := pools.Format(pool.devices, opts, force); err != nil {
				return err
			}
			made, closeAll, err := pool.open(true)
			if err != nil {
				return fmt.Errorf("reading the new pool back: %w", err)
			}
			s := admin.DescribeEngine(made)
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Made pool %s: %s for volumes, data %s, metadata %s\n",
				s.UUID, size(s.Capacity), s.Data, s.Metadata)
			return errors.Join(err, closeAll())
		},
	}
	flags := cmd.Flags()
	flags.Var((*profileFlag)(&opts.Data), "data", "how file data is stored: single or dup (default single)")
	flags.Var((*profileFlag)(&opts.Metadata), "metadata", "how metadata is stored: single or dup (default dup)")
	flags.BoolVar(&force, "force", false, "destroy whatever the devices hold")
	return cmd
}

// profileFlag is zero until it is set, which leaves the choice to the engine.
type profileFlag fscore.Profile

func (p *profileFlag) Type() string { return "profile" }

func (p *profileFlag) String() string {
	if *p == 0 {
		return ""
	}
	return fscore.Profile(*p).String()
}

func (p *profileFlag) Set(text string) error {
	profile, err := fscore.ParseProfile(text)
	*p = profileFlag(profile)
	return err
}
