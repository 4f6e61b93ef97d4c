defmodule Caxton.HTTP.Addresses do
  @moduledoc false
  # The rule for which IP addresses are public. It follows IANA's registries of special-purpose
  # addresses.

  import Bitwise

  @type range :: {:inet.ip_address(), prefix_bits :: 0..128}

  @special_ipv4 [
    # This network, private networks, carrier-grade NAT, loopback and link-local
    {{0, 0, 0, 0}, 8},
    {{10, 0, 0, 0}, 8},
    {{172, 16, 0, 0}, 12},
    {{192, 168, 0, 0}, 16},
    {{100, 64, 0, 0}, 10},
    {{127, 0, 0, 0}, 8},
    {{169, 254, 0, 0}, 16},
    # Protocol assignments, 6to4 relays, benchmarks and documentation
    {{192, 0, 0, 0}, 24},
    {{192, 88, 99, 0}, 24},
    {{198, 18, 0, 0}, 15},
    {{192, 0, 2, 0}, 24},
    {{198, 51, 100, 0}, 24},
    {{203, 0, 113, 0}, 24},
    # Multicast, reserved and broadcast
    {{224, 0, 0, 0}, 3},
    # Azure's virtual machines reach their host at this address
    {{168, 63, 129, 16}, 32}
  ]

  # All other IPv6 is loopback, link-local, unique-local, multicast or unassigned.
  @global_ipv6 {{0x2000, 0, 0, 0, 0, 0, 0, 0}, 3}

  @special_ipv6 [
    # Protocol assignments, with Teredo, and documentation
    {{0x2001, 0, 0, 0, 0, 0, 0, 0}, 23},
    {{0x2001, 0xDB8, 0, 0, 0, 0, 0, 0}, 32},
    {{0x3FFF, 0, 0, 0, 0, 0, 0, 0}, 20}
  ]

  @doc "An IPv6 address that leads to an IPv4 address is as public as that one."
  @spec public?(:inet.ip_address()) :: boolean()
  def public?({_, _, _, _} = ip), do: not Enum.any?(@special_ipv4, &in_range?(ip, &1))
  # IPv4-mapped, NAT64 and 6to4
  def public?({0, 0, 0, 0, 0, 0xFFFF, high, low}), do: public?(ipv4(high, low))
  def public?({0x64, 0xFF9B, 0, 0, 0, 0, high, low}), do: public?(ipv4(high, low))
  def public?({0x2002, high, low, _, _, _, _, _}), do: public?(ipv4(high, low))

  def public?(ip) do
    in_range?(ip, @global_ipv6) and not Enum.any?(@special_ipv6, &in_range?(ip, &1))
  end

  @spec in_range?(:inet.ip_address(), range()) :: boolean()
  def in_range?(ip, {start, _bits}) when tuple_size(ip) != tuple_size(start), do: false

  def in_range?(ip, {start, bits}) do
    rest = width(ip) - bits
    number(ip) >>> rest == number(start) >>> rest
  end

  @doc "Reads an address in its usual spelling. A URL's parser puts any other spelling into that."
  @spec parse(String.t()) :: {:ok, :inet.ip_address()} | {:error, :einval}
  def parse(text), do: :inet.parse_strict_address(:binary.bin_to_list(text))

  @doc "Reads an address, as text or as a tuple, or a range such as `10.0.0.0/8`."
  @spec parse_range(term()) :: {:ok, range()} | {:error, String.t()}
  def parse_range(ip) when is_tuple(ip) do
    if :inet.is_ip_address(ip), do: {:ok, {ip, width(ip)}}, else: not_a_range()
  end

  def parse_range(text) when is_binary(text) do
    [address | bits] = String.split(text, "/", parts: 2)

    with {:ok, ip} <- parse(address),
         {bits, ""} when bits >= 0 <- Integer.parse(List.first(bits, "#{width(ip)}")),
         true <- bits <= width(ip) do
      {:ok, {ip, bits}}
    else
      _invalid -> not_a_range()
    end
  end

  def parse_range(_other), do: not_a_range()

  defp not_a_range, do: {:error, ~s(an IP address, or a range such as "10.0.0.0/8")}

  defp ipv4(high, low), do: {high >>> 8, high &&& 255, low >>> 8, low &&& 255}

  defp width({_, _, _, _}), do: 32
  defp width(_ipv6), do: 128

  defp number(ip) do
    part_bits = div(width(ip), tuple_size(ip))
    ip |> Tuple.to_list() |> Enum.reduce(&(&2 <<< part_bits ||| &1))
  end
end
