package main

import (
	"errors"
	"fmt"
	"strings"
)

type mountOptions struct {
	readOnly, devices, setuid bool
	subvolume                 string
}

// parseMountOptions reads the values of -o. As with mount(8), the last word wins.
func parseMountOptions(lists []string) (mountOptions, error) {
	var options mountOptions
	for _, list := range lists {
		words, err := splitMountOptions(list)
		if err != nil {
			return mountOptions{}, err
		}
		for _, word := range words {
			if err := options.set(word); err != nil {
				return mountOptions{}, err
			}
		}
	}
	return options, nil
}

func (o *mountOptions) set(word string) error {
	name, value, _ := strings.Cut(word, "=")
	if strings.EqualFold(strings.TrimSpace(name), "subvol") {
		if len(value) >= 2 && value[0] == '"' && value[len(value)-1] == '"' {
			value = value[1 : len(value)-1]
		}
		if value == "" {
			return errors.New("the mount option subvol needs a path, as in subvol=volumes/NAME")
		}
		o.subvolume = value
		return nil
	}
	switch flag := strings.ToLower(strings.TrimSpace(word)); flag {
	case "":
	case "ro", "rw":
		o.readOnly = flag == "ro"
	case "dev", "nodev":
		o.devices = flag == "dev"
	case "suid", "nosuid":
		o.setuid = flag == "suid"
	default:
		return fmt.Errorf("the mount option %q is not supported; the options are ro, rw, subvol=PATH, dev, nodev, suid and nosuid", word)
	}
	return nil
}

// splitMountOptions splits at the commas that are outside double quotes.
func splitMountOptions(list string) ([]string, error) {
	var words []string
	start, quoted := 0, false
	for i := range len(list) {
		switch {
		case list[i] == '"':
			quoted = !quoted
		case list[i] == ',' && !quoted:
			words, start = append(words, list[start:i]), i+1
		}
	}
	if quoted {
		return nil, fmt.Errorf("the mount options %q lack a closing quote", list)
	}
	return append(words, list[start:]), nil
}
