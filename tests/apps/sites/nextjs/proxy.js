import { NextResponse } from "next/server";

export function proxy(request) {
  if (request.cookies.get("session")?.value !== "member") {
    return NextResponse.redirect(new URL("/login", request.url));
  }
}

export const config = { matcher: "/members" };
