defmodule Caxton.Sandbox.Crash do
  @moduledoc false
  # Reports a crash of the host's code that served a guest. The message of most exceptions prints
  # the data that caused it, so the log gets the whole crash and the guest gets only its name.

  alias Caxton.Log
  alias Caxton.Sandbox.Secrets

  @type t :: {:error | :exit | :throw, reason :: term(), Exception.stacktrace()}

  @doc """
  Logs that `what` crashed, with the secrets of `owner` masked. Returns the text for the guest.
  """
  @spec report(t(), String.t(), pid(), keyword()) :: String.t()
  def report(crash, what, owner, metadata) do
    # Formatting cuts long strings short, and the part of a secret that it left would not be
    # found.
    {kind, reason, stacktrace} = Secrets.redact_term(crash, owner)
    whole = kind |> Exception.format(reason, stacktrace) |> String.trim_trailing()
    Log.about(:warning, metadata, "#{what} crashed: #{Secrets.redact(whole, owner)}")

    for_guest(kind, reason)
  end

  # `raise "text"` is deliberate, so its text is meant for the guest.
  defp for_guest(:error, %RuntimeError{message: message}) when is_binary(message) do
    "(RuntimeError) #{message}"
  end

  defp for_guest(kind, reason), do: Log.crash_name(kind, reason)
end
