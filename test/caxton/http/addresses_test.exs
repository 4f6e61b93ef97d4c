defmodule Caxton.HTTP.AddressesTest do
  # Nothing here makes a request.
  use ExUnit.Case, async: true

  alias Caxton.HTTP.Addresses
  alias Caxton.HTTP.Fetch.Policy
  alias Caxton.Native

  defp public?(host) do
    {:ok, ip} = Addresses.parse(Native.parse_url("https://#{host}/", nil).host)
    Addresses.public?(ip)
  end

  for {kind, hosts} <- [
        loopback: ~w(127.0.0.1 127.255.255.255 0.0.0.0 0.1.2.3 [::1] [::]),
        private:
          ~w(10.0.0.0 10.255.255.255 172.16.0.0 172.31.255.255 192.168.0.1 [fc00::1] [fd00:ec2::254] [fec0::1]),
        "link-local": ~w(169.254.0.0 169.254.169.254 [fe80::1] 168.63.129.16),
        "carrier-grade NAT": ~w(100.64.0.0 100.100.100.200 100.127.255.255),
        multicast: ~w(224.0.0.1 239.255.255.255 240.0.0.1 255.255.255.255 [ff02::1] [ff0e::1]),
        reserved:
          ~w(192.0.0.192 192.0.2.1 198.18.0.1 198.19.255.255 203.0.113.9 [2001:db8::1] [100::1] [3fff::1]),
        "IPv4 within IPv6":
          ~w([::ffff:127.0.0.1] [::ffff:a00:1] [::127.0.0.1] [::8.8.8.8] [::ffff:0:10.0.0.1] [64:ff9b::a9fe:a9fe]
             [64:ff9b:1::808:808] [2002:7f00:1::] [2002:c0a8:101::1] [2001:0:4136:e378::1]),
        "oddly spelled":
          ~w(2130706433 0x7f000001 0177.0.0.1 127.1 0x7f.1 0 127.0.0.1. %31%32%37.0.0.1 １２７。０。０。１ [0:0:0:0:0:0:0:1])
      ] do
    test "#{kind} addresses are not public" do
      assert Enum.filter(unquote(hosts), &public?/1) == []
    end
  end

  test "the neighbours of those ranges are public" do
    hosts =
      ~w(1.1.1.1 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 126.255.255.255 128.0.0.0 169.253.255.255
         172.15.255.255 172.32.0.0 192.167.255.255 198.20.0.0 223.255.255.255 [2606:4700::1] [2001:200::1]
         [::ffff:8.8.8.8] [64:ff9b::808:808] [2002:808:808::1])

    assert Enum.reject(hosts, &public?/1) == []
  end

  test "each entry of allow covers what it says, and nothing like it" do
    for {entry, allowed, refused} <- [
          {"api.example", ~w(https://API.example/a https://api.example:443),
           ~w(http://api.example https://api.example:8443 https://xapi.example https://a.api.example
              https://api.example.evil.test https://evil.test\\@api.example https://evil.test#api.example)},
          {"*.example", ~w(https://a.example https://a.b.example),
           ~w(https://example https://aexample)},
          {"http://a.example:81", ~w(http://a.example:81/x),
           ~w(https://a.example:81 http://a.example)},
          {"bücher.example", ~w(https://xn--bcher-kva.example), ~w(https://bucher.example)},
          {:public, ~w(https://any.example), ~w(http://any.example https://any.example:22)}
        ] do
      {:ok, policy} = Policy.validate(allow: [entry])

      assert Enum.filter(allowed ++ refused, &Policy.allows?(policy, Native.parse_url(&1, nil))) ==
               allowed
    end
  end

  test "a wrong policy raises, and shows no header's value" do
    secret = %{"a.example" => [{"authorization", "s3cret"}]}

    for {policy, cause} <- [
          {[], ":allow"},
          {[allow: ["a.example/v1"]], "an origin such as"},
          {[allow: ["*"]], "an origin such as"},
          {[allow: ["ftp://a.example"]], "an origin such as"},
          {[allow: [], allow_private: ["10.0.0.0/33"]], "a range such as"},
          {[allow: ["b.example"], headers: secret], "not a host that :allow covers"},
          {[allow: [:public], headers: %{public: [{"a", "s3cret"}]}], "not a host"},
          {[allow: ["a.example"], headers: %{"a.example" => ["s3cret"]}], "{name, value}"},
          {%{headers: secret}, "keyword list"}
        ] do
      error = assert_raise ArgumentError, fn -> Policy.validate(policy) end
      assert error.message =~ cause
      refute error.message =~ "s3cret"
    end
  end
end
