package main

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cowpool/cowpool/internal/pooltest"
)

// The benchmark judges the bytes itself. Its figures are not judged here.
func TestSmallRun(t *testing.T) {
	pooltest.NeedFUSE(t)
	pooltest.NeedTool(t, "btrfs")
	var out strings.Builder
	b := bench{out: &out, rounds: 3, workload: workload{seed: pooltest.Seed(t), largeSize: 20<<20 + 123, files: 2500}}
	if err := b.run(t.Context()); err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}
	if n := strings.Count(out.String(), "no error found"); n != 2 {
		t.Errorf("btrfs check passed %d times, want 2:\n%s", n, &out)
	}
}

func TestVerifyNoticesFaults(t *testing.T) {
	w := workload{seed: pooltest.Seed(t), largeSize: blockSize + 5, files: 4}
	small := filepath.Join("dir-0000", smallName(3))
	flipLastBit := func(path string) error {
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		data[len(data)-1] ^= 1
		return os.WriteFile(path, data, 0o644)
	}
	lengthen := func(path string) error { return os.Truncate(path, 2*blockSize) }
	for name, fault := range map[string]struct {
		path  string
		spoil func(path string) error
	}{
		"bit in the large file": {largeName, flipLastBit},
		"long large file":       {largeName, lengthen},
		"bit in a small file":   {small, flipLastBit},
		"long small file":       {small, lengthen},
		"lost small file":       {small, os.Remove},
		"extra small file":      {small + "x", func(path string) error { return os.WriteFile(path, nil, 0o644) }},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, dir := t.Context(), t.TempDir()
			verify := func() error { return errors.Join(w.verifyLarge(ctx, dir), w.verifySmall(ctx, dir)) }
			if err := errors.Join(w.writeLarge(ctx, dir), w.writeSmall(ctx, dir), verify()); err != nil {
				t.Fatal(err)
			}
			if err := fault.spoil(filepath.Join(dir, fault.path)); err != nil {
				t.Fatal(err)
			}
			if verify() == nil {
				t.Error("the fault was not noticed")
			}
		})
	}
}
