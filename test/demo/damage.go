package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/cowpool/cowpool/test/harness"
)

// damageEvery is the length of the run of files in which one is deleted, one
// overwritten and one cut short.
const damageEvery = 10

// damage spoils the copy of t in dir, always in the same way, and returns how
// many files it spoiled.
func damage(ctx context.Context, t tree, dir string) (int, error) {
	spoilers := []func(path string, size int64) error{
		func(path string, _ int64) error { return os.Remove(path) },
		scribble,
		func(path string, size int64) error { return os.Truncate(path, size/2) },
	}
	var jobs []func() error
	for i, e := range t.files() {
		if kind := i % damageEvery; kind < len(spoilers) {
			jobs = append(jobs, func() error { return spoilers[kind](filepath.Join(dir, e.path), e.size) })
		}
	}
	return len(jobs), harness.Each(ctx, len(jobs), func(i int) error { return jobs[i]() })
}

func scribble(path string, size int64) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteAt([]byte("*** overwritten by the cowpool demo ***"), size/2)
	return errors.Join(err, f.Close())
}
