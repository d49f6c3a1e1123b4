// Package strathonauthextension protects a Collector's receivers with strathon-auth.
package strathonauthextension

import (
	"fmt"
	"net/netip"
	"time"

	"go.opentelemetry.io/collector/config/configtls"
)

// Config may be left empty.
type Config struct {
	// Endpoint defaults to STRATHON_ENDPOINT, or http://localhost:4318.
	Endpoint string `mapstructure:"endpoint"`
	// Scopes must all be held.
	Scopes []string `mapstructure:"scopes"`
	// TrustedProxies are the addresses and ranges whose X-Forwarded-For counts.
	TrustedProxies  []string               `mapstructure:"trusted_proxies"`
	Timeout         time.Duration          `mapstructure:"timeout"`
	MaxCacheEntries int                    `mapstructure:"max_cache_entries"`
	TLS             configtls.ClientConfig `mapstructure:"tls"`
}

// Validate is called by the Collector before it starts.
func (c *Config) Validate() error {
	_, err := c.proxies()
	return err
}

func (c *Config) proxies() ([]netip.Prefix, error) {
	var ranges []netip.Prefix
	for _, entry := range c.TrustedProxies {
		prefix, err := netip.ParsePrefix(entry)
		if address, notBare := netip.ParseAddr(entry); notBare == nil {
			prefix, err = address.Prefix(address.BitLen())
		}
		if err != nil {
			return nil, fmt.Errorf("trusted_proxies: %q is not an IP address or a CIDR range", entry)
		}
		ranges = append(ranges, prefix)
	}
	return ranges, nil
}
